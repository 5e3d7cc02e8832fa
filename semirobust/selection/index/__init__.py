"""BinarySelection and KleinSpady: linear indices under an unknown link."""
