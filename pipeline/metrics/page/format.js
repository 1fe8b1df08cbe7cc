// Numbers and times as text. The build joins the scripts into one, which begins with this.
"use strict";

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
// A rule may be named "constructor", so only an object's own keys count.
const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : undefined);

const wholeFormat = new Intl.NumberFormat("en", {maximumFractionDigits: 0});
const shortFormat = new Intl.NumberFormat("en", {maximumSignificantDigits: 3});
const whole = (number) => wholeFormat.format(number);
const plural = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
// A rate below one must not be rounded to nothing.
const exact = (rate) => (rate > 0 && rate < 1 ? rate.toPrecision(1) : whole(rate));
const pps = (rate) => `${exact(rate)} pps`;

function scaled(number, units) {
  let step = 0;
  while (number >= 999.5 * 1000 ** step && step < units.length - 1) ++step;
  return shortFormat.format(number / 1000 ** step) + units[step];
}

const compact = (number) => scaled(number, ["", "K", "M", "G"]);
const bitRate = (bytes) => scaled(8 * bytes, [" bit/s", " kbit/s", " Mbit/s", " Gbit/s", " Tbit/s"]);
const size = (bytes) => scaled(bytes, [" B", " kB", " MB", " GB", " TB", " PB"]);

function duration(seconds) {
  const [length, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([it]) => seconds >= 2 * it) ?? [1, "second"];
  return plural(Math.floor(seconds / length), unit);
}

function clock(date) {
  const time = date.toLocaleTimeString("en-GB");
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? time : `${date.toLocaleDateString("en-GB", {day: "numeric", month: "short"})} ${time}`;
}

// Control characters are invisible, and those that change the direction of text make one name read as another.
function printable(text) {
  return text.replace(/[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, (letter) => {
    const code = letter.charCodeAt(0).toString(16).padStart(2, "0");
    return (code.length > 2 ? "\\u" : "\\x") + code;
  });
}

// A few names, and how many more there are.
function some(names, most = 3) {
  return names.length <= most ? names.join(", ") : `${names.slice(0, most - 1).join(", ")} and ${names.length - most + 1} more`;
}
