"""TREQ-AL, MEBA and their combination COWAL (Tufiş, Ion, Ceauşu and Ştefănescu 2005)."""
