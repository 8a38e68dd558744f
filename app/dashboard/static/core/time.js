// Times in a feeder's zone, whatever the browser's own is.

export const HOUR_MS = 3_600_000;
export const DAY_MS = 24 * HOUR_MS;

const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const DATE = { weekday: "short", day: "numeric", month: "short" };
const WITH_YEAR = { day: "numeric", month: "short", year: "numeric" };
const NUMERIC = { year: "numeric", month: "2-digit", day: "2-digit", ...CLOCK };
const zones = new Map();

export const iso = (time) => new Date(time).toISOString().replace(".000", "");

/** A zone that this browser doesn't know is shown as UTC, and named so. */
export function zoneOf(name) {
  if (!zones.has(name)) {
    try {
      zones.set(name, new Zone(name));
    } catch {
      zones.set(name, new Zone("UTC"));
    }
  }
  return zones.get(name);
}

class Zone {
  constructor(name) {
    const formatter = (options) => new Intl.DateTimeFormat("en-AU", { timeZone: name, ...options });
    const [clock, date, withYear] = [CLOCK, DATE, WITH_YEAR].map(formatter);
    this.name = name;
    this.clock = (time) => clock.format(new Date(time));
    this.date = (time) => date.format(new Date(time)).replace(",", "");
    this.dated = (time) => `${withYear.format(new Date(time))}, ${this.clock(time)}`;
    this.numeric = formatter({ ...NUMERIC, timeZoneName: "short" });
  }

  #parts(time) {
    const parts = this.numeric.formatToParts(new Date(time));
    return Object.fromEntries(parts.map(({ type, value }) => [type, value]));
  }

  moment(time) {
    return `${this.date(time)}, ${this.clock(time)} ${this.#parts(time).timeZoneName}`;
  }

  span({ start, end }) {
    const [from, to] = [this.#parts(start), this.#parts(end)];
    const isShort =
      new Date(end) - new Date(start) < DAY_MS / 2 && from.timeZoneName === to.timeZoneName;
    return isShort
      ? `${this.date(start)}, ${this.clock(start)}–${this.clock(end)} ${to.timeZoneName}`
      : `${this.moment(start)} to ${this.moment(end)}`;
  }

  /** As a `datetime-local` input holds it. */
  wall(time) {
    const { year, month, day, hour, minute } = this.#parts(time);
    return `${year}-${month}-${day}T${hour}:${minute}`;
  }

  day(time) {
    return this.wall(time).slice(0, 10);
  }

  /** The instants that a wall time could be, under the offsets of the days around it. */
  #readings(wall) {
    const naive = Date.parse(`${wall}Z`);
    return [naive - DAY_MS, naive + DAY_MS].map(
      (near) => naive - (Date.parse(`${this.wall(near)}Z`) - near),
    );
  }

  /** Where the clocks repeat an hour, the pass that is nearer to `now`. */
  instant(wall, now) {
    const [found] = this.#readings(wall)
      .filter((time) => this.wall(time) === wall)
      .sort((a, b) => Math.abs(a - now) - Math.abs(b - now));
    if (found === undefined)
      throw new Error(
        `${wall.replace("T", " ")} does not exist in ${this.name}: the clocks skip it.`,
      );
    return iso(found);
  }

  startOfDay(day) {
    return Math.min(...this.#readings(`${day}T00:00`).filter((time) => this.day(time) >= day));
  }

  /** The service's messages give times in UTC. */
  localise(message) {
    const times = /\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z/g;
    return message.replace(times, (time) => (Date.parse(time) ? this.moment(time) : time));
  }
}

export const isDay = (text) => /^\d{4}-\d\d-\d\d$/.test(text) && !Number.isNaN(Date.parse(text));
export const addDays = (day, count) => iso(Date.parse(day) + count * DAY_MS).slice(0, 10);

export function duration(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${Math.floor(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}
