"""From a penalty and a grid of λs to certified solutions, whichever solver is used."""
