"""The method of Breiten, Dolgov and Stoll: Newton-Kleinman on the whole space-time tensor."""
