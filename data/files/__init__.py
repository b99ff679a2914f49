"""One reader for every family and command: from a file, as people save it, to a frame."""
