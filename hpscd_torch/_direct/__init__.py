"""The routes that factorise: by the Gram matrix, by QR, or by LU."""
