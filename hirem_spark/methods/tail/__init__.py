"""What is paid after the development periods that a method reaches."""
