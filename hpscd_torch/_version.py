"""The release. The build reads it from here, and stamps the extension with it."""

__version__ = "0.5.0"
