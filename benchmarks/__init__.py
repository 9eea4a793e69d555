"""Speed, memory and simulation studies. See README.md in this folder."""
