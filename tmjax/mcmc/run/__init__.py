"""Running the kernel: chains in compiled chunks on cores or devices, the ladder, and when to stop."""
