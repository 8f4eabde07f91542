/* The parts of a time that recur. A time is the seconds since 1970 on its own clocks. */
#ifndef GAKDE_CALENDAR_H
#define GAKDE_CALENDAR_H

#include <math.h>

#define GK_DAY 86400.0

typedef enum { GK_HOUR, GK_WEEKDAY, GK_MONTH, GK_DATE } gk_calendar_part;

/* Counts from 0: hours from midnight, weekdays from Monday, and months from January.
 * GK_DATE says only that there is a time. */
static inline double calendar_part(double time, gk_calendar_part part)
{
    const double days = floor(time / GK_DAY);
    if (part == GK_DATE) return days - days; /* 0, or NaN if it is missing */
    if (part == GK_HOUR) return floor((time - days * GK_DAY) / 3600);
    if (part == GK_WEEKDAY) return days + 3 - 7 * floor((days + 3) / 7); /* 1970 began on a Thursday */

    /* Count from 1 March of the year 0, so that a leap day ends its year. Whole periods of 400, 100,
     * 4 and 1 years go first; the last century and the last year of a period have a day more. */
    double rest = days + 719468;
    rest -= 146097 * floor(rest / 146097);
    rest -= 36524 * (rest < 146096 ? floor(rest / 36524) : 3);
    rest -= 1461 * floor(rest / 1461);
    rest -= 365 * (rest < 1460 ? floor(rest / 365) : 3);
    const double since_march = floor((5 * rest + 2) / 153); /* five months have 153 days */
    return since_march < 10 ? since_march + 2 : since_march - 10;
}

#endif
