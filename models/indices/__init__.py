"""Price indices, with and without entry and exit. Any family's elasticities can feed them."""
