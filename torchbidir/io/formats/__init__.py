"""One reader for each format of recording. Each lists a file's arrays without loading them."""
