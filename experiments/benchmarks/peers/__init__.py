"""The solvers to beat, each as lean as it can be written: no checks, and only the end state."""
