"""Code generation and numeric kernels. The engine knows arrays and expressions, not files or plots."""
