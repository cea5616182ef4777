"""A request's fields in, a quote out. A reply's usage in, a cost out."""
