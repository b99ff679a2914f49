"""Seeds, parallel work, and the libraries that are loaded on first use."""
