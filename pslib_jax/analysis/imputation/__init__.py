"""One fit from several completed tables: their draws pooled, and taken apart again."""
