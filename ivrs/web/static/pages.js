// Conveniences only: every page works without this file.

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

// A second click would throw away the first one's answer, which may hold a PIN shown only once.
let sentAt = 0;
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (Date.now() - sentAt < 3000) event.preventDefault();
  else sentAt = Date.now();
});

// Tick every row of a list, or with Shift a run of rows.
const boxes = [...document.querySelectorAll("[data-row]")];
let anchor = null;
boxes.forEach((box, index) => {
  box.addEventListener("click", (event) => {
    if (event.shiftKey && anchor !== null) {
      const run = boxes.slice(Math.min(anchor, index), Math.max(anchor, index));
      for (const each of run) each.checked = box.checked;
    }
    anchor = index;
  });
});
for (const all of document.querySelectorAll("[data-all-rows]")) {
  all.hidden = false;
  all.addEventListener("change", () => boxes.forEach((box) => (box.checked = all.checked)));
}
