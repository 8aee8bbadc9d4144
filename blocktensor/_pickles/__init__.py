"""What a pickle holds, and stand-ins for what the pickles of earlier releases name."""
