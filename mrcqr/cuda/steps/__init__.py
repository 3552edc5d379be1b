"""The backend's operations, each as a generator of prepared library calls and launches."""
