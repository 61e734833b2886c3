//! Days to years, months and weeks, and back. Years are astronomical: year 0 is 1 BC.

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// The calendar repeats after 400 years, weekdays included.
pub const CYCLE_DAYS: i64 = 146_097;
/// 2000-03-01. Counting years from March puts each leap day last.
const MARCH_ORIGIN: i64 = 60;

/// A day as the calendar names it. Months and days count from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

/// The days from [`MARCH_ORIGIN`] to 1 March so many years later.
fn days_before_march(years: i64) -> i64 {
    365 * years + years.div_euclid(4) - years.div_euclid(100) + years.div_euclid(400)
}

impl Civil {
    pub fn of(date: i64) -> Self {
        let days = date - MARCH_ORIGIN;
        // The mean length of a year gives the count of whole years to within two.
        let guess = (days * 400).div_euclid(CYCLE_DAYS) + 1;
        let years = (guess - 2..=guess)
            .rev()
            .find(|&years| days_before_march(years) <= days)
            .unwrap_or(guess);
        let day_of_year = days - days_before_march(years);
        // From March on, each five months have 153 days.
        let months = (5 * day_of_year + 2) / 153;
        Self {
            year: 2000 + years + i64::from(months >= 10),
            month: (months + 2) % 12 + 1,
            day: day_of_year - (153 * months + 2) / 5 + 1,
        }
    }

    /// The inverse of [`Self::of`]. A day past the end of its month runs on into the next.
    pub fn date(self) -> i64 {
        let months = (self.month + 9) % 12;
        MARCH_ORIGIN
            + days_before_march(self.year - 2000 - i64::from(months >= 10))
            + (153 * months + 2) / 5
            + self.day
            - 1
    }

    pub fn is_valid(self) -> bool {
        (1..=12).contains(&self.month)
            && (1..=days_in_month(self.year, self.month)).contains(&self.day)
    }

    /// Adds months. The day is cut back to the end of a shorter month.
    pub fn plus_months(self, count: i64) -> Self {
        let months = self.year * 12 + self.month - 1 + count;
        let year = months.div_euclid(12);
        let month = months.rem_euclid(12) + 1;
        Self { year, month, day: self.day.min(days_in_month(year, month)) }
    }
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// The date of 1 January.
pub fn new_year(year: i64) -> i64 {
    Civil { year, month: 1, day: 1 }.date()
}

/// The year as it is written, without its era.
pub fn year_of_era(year: i64) -> i64 {
    if year > 0 { year } else { 1 - year }
}

/// The day of the week, where Sunday is 0.
pub fn weekday(date: i64) -> i64 {
    (date + 6).rem_euclid(7)
}

pub fn monday_of(date: i64) -> i64 {
    date - (weekday(date) + 6) % 7
}

/// The year and the week of ISO 8601. A week belongs to the year of its Thursday.
pub fn iso_week(date: i64) -> (i64, i64) {
    let thursday = monday_of(date) + 3;
    let year = Civil::of(thursday).year;
    (year, (thursday - new_year(year)) / 7 + 1)
}
