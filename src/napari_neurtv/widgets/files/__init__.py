"""Files in the viewer: the npe2 readers and writers, and the Open actions."""
