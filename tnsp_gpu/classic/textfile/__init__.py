"""The text format in which TNSPackage writes and reads tensors."""
