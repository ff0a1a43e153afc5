"""Keys, passwords and the cipher. `docs/format-encryption.md` specifies them."""
