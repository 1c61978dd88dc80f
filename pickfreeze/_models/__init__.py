"""What is random: the protocol, the inputs, their distributions and their dependence."""
