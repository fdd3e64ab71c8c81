"""Each back end puts a driver round the time loop, lowers the program to LLVM, and runs it."""
