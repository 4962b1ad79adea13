"""An analysis as words, figures, a page and files. Computes no statistics of its own."""
