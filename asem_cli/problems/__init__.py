"""What a problem is: the paper's, COCO's, and a user's function or command."""
