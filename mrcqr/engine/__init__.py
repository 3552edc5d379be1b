"""What stands between the public functions and the algorithms. Start at call.py and routes.py."""
