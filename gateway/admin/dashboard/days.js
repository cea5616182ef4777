// Ranges of days, written YYYY-MM-DD. They go by the gateway's clock and the policy's time zone, not the browser's.

const written = new Intl.DateTimeFormat("en", { dateStyle: "medium", timeZone: "UTC" });

const iso = (year, month, day) => new Date(Date.UTC(year, month - 1, day)).toISOString().slice(0, 10);

export function ranges({ now, timezone }) {
  const there = new Intl.DateTimeFormat("en-US", { timeZone: timezone }).format(Date.parse(now));
  const [month, day, year] = there.split("/").map(Number);
  const until = iso(year, month, day);
  return {
    today: { since: until, until },
    week: { since: iso(year, month, day - 6), until },
    month: { since: iso(year, month, 1), until },
    lastMonth: { since: iso(year, month - 1, 1), until: iso(year, month, 0) },
  };
}

export const describeRange = ({ since, until }) => written.formatRange(Date.parse(since), Date.parse(until));
