"""Arguments, seeds, threads, the compile cache, memory and files."""
