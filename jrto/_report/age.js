// The page may outlive the program that wrote it, so its age is worked out here.
const UNITS = [["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1]];
const secondsSince = (element) => (Date.now() - Date.parse(element.dateTime)) / 1000;

function inWords(seconds) {
  if (seconds < -60) return "which is ahead of this computer's clock";
  const [unit, length] = UNITS.find(([, length]) => seconds >= 2 * length) ?? [];
  return unit ? `${Math.floor(seconds / length)} ${unit} ago` : "just now";
}

function update() {
  for (const time of document.querySelectorAll("time")) {
    time.nextElementSibling.textContent = `, ${inWords(secondsSince(time))}`;
  }
  const warning = document.getElementById("abandoned");
  if (warning) {
    warning.hidden = secondsSince(document.getElementById("written")) < warning.dataset.after;
  }
}

update();
setInterval(update, 1000);
