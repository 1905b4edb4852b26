// Moves a one-time link's code from the address into the form. A person must still
// press the button, so a previewer that runs scripts does not use the link up.
function takeCode() {
  const code = location.hash.slice(1);
  if (!/^[A-Z2-7]{52}$/.test(code)) return;
  history.replaceState(null, "", location.pathname);
  Object.assign(document.getElementById("secret"), { type: "hidden", value: code });
  document.getElementById("typed").hidden = true;
  document.getElementById("linked").hidden = false;
  document.getElementById("sign-in").focus();
}

takeCode();
addEventListener("hashchange", takeCode);
