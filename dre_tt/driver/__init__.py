"""The entry points, and what needs both methods: the projection that starts, checks or replaces Newton's."""
