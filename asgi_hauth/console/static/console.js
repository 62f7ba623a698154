// Conveniences only: every page works without this file.

const clock = new Intl.DateTimeFormat("en-GB", {
  day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short",
});

function showLocalTime(time) {
  time.title = time.textContent;
  time.textContent = clock.format(new Date(time.dateTime));
}

function offsetAt(localTime) {
  const minutes = -Math.round((localTime ? new Date(localTime) : new Date()).getTimezoneOffset());
  const [hours, rest] = [Math.floor(Math.abs(minutes) / 60), Math.abs(minutes) % 60];
  return `${minutes < 0 ? "-" : "+"}${String(hours).padStart(2, "0")}:${String(rest).padStart(2, "0")}`;
}

// The form sends the offset that it shows, which is the one in force on the chosen day.
function offerLocalZone(select) {
  const zone = clock.resolvedOptions().timeZone;
  if (zone === "UTC") return;
  const input = document.getElementById(select.dataset.zoneOf);
  const local = new Option();
  const update = () => {
    local.value = offsetAt(input.value);
    local.text = `UTC${local.value} ${zone.split("/").pop().replaceAll("_", " ")}`;
  };
  update();
  const sent = select.selectedOptions[0];
  const isLocal = !input.value || sent.value === local.value;
  if (isLocal && sent.value !== "Z") sent.remove();
  select.add(local);
  local.selected = isLocal;
  input.addEventListener("input", update);
  // Going back can restore the date without an input event.
  addEventListener("pageshow", update);
  input.form.addEventListener("submit", update);
}

function followSubjectType(select) {
  const update = () => {
    document.getElementById(select.dataset.names).disabled = select.value === "everyone";
  };
  select.addEventListener("change", update);
  addEventListener("pageshow", update);
  update();
}

// A level of the tree is taken from the page that its link leads to.
async function fetchLevel(href) {
  const response = await fetch(href);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const level = page.getElementById("level");
  if (!response.ok || !level) throw new Error(page.querySelector("[role=alert]")?.textContent ?? "");
  makeLive(level);
  return [...level.children];
}

function buttonFor(link, load) {
  const button = Object.assign(document.createElement("button"), {
    type: "button", className: link.className, textContent: link.textContent,
  });
  if (link.hasAttribute("aria-label")) button.setAttribute("aria-label", link.getAttribute("aria-label"));
  const href = link.getAttribute("href");
  button.addEventListener("click", async () => {
    const item = button.closest("li");
    if (item.hasAttribute("aria-busy")) return;
    item.querySelector(":scope > .notice")?.remove();
    item.setAttribute("aria-busy", "true");
    try {
      await load(item, href, button);
    } catch (error) {
      const reason = error instanceof TypeError ? "" : error.message;
      const notice = Object.assign(document.createElement("p"), {
        className: "notice bad",
        textContent: reason || "This could not be loaded. Try again, or reload the page to sign in.",
      });
      notice.setAttribute("role", "alert");
      item.append(notice);
    } finally {
      item.removeAttribute("aria-busy");
    }
  });
  link.replaceWith(button);
  return button;
}

async function toggle(item, href, button) {
  let list = item.querySelector(":scope > ul");
  if (list) {
    list.hidden = !list.hidden;
  } else {
    list = document.createElement("ul");
    list.append(...await fetchLevel(href));
    item.append(list);
  }
  button.setAttribute("aria-expanded", String(!list.hidden));
}

async function showMore(item, href) {
  const items = await fetchLevel(href);
  item.replaceWith(...items);
  items[0]?.querySelector("a")?.focus();
}

function makeLive(list) {
  for (const link of list.querySelectorAll("a.toggle")) {
    const isOpen = link.closest("li").querySelector("ul") !== null;
    buttonFor(link, toggle).setAttribute("aria-expanded", String(isOpen));
  }
  for (const link of list.querySelectorAll("a.more")) buttonFor(link, showMore);
}

document.querySelectorAll("time").forEach(showLocalTime);
document.querySelectorAll("[data-zone-of]").forEach(offerLocalZone);
document.querySelectorAll("[data-names]").forEach(followSubjectType);
document.querySelectorAll(".tree").forEach(makeLive);
