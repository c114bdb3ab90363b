"""The control loop: its messages, the control step, the daemon around it, and the client."""
