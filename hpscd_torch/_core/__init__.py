"""The core under every public function: `reduce`, `merge`, `finish` and `fit`."""
