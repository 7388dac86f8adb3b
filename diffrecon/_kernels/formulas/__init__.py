"""Plain torch formulas, traced so that a back end can run each as one kernel."""
