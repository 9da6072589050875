"""Small dense Riccati equations and their relatives. Nothing here has size n."""
