"""The expression language: names, parsing, the graph and its algebra."""
