"""Pictures: bytes to pixels, and pixels back to a file like the one that came in."""
