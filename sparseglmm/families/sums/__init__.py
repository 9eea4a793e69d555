"""The series and running sums that the families evaluate in kernels."""
