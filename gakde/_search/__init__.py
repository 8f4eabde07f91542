"""The default fit: EM, the mutations that change a mixture's size, and the search among them."""
