"""Large problems, each stated as a user would state it, beside the peer that this user would pick."""
