"""`save` and `load`: fits in files that hold no rows. docs/file-format.md has the schema."""
