"""What each method runs. Its formula and assumptions open the folder of the same name in `compiler/methods`."""
