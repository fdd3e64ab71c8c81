"""The intermediate representation: statements over expressions, which each back end lowers to LLVM."""
