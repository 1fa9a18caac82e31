"""Reading and writing files: decoding, compression, transactions, archives, TOML and XML."""
