"""Tables of several fits: as a frame, and for LaTeX, Word and HTML."""
