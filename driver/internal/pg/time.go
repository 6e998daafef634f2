package pg

import (
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A TimeEncoding is how an inner driver sends and returns a time.Time.
type TimeEncoding struct {
	// Truncates is set if the driver drops nanoseconds. Otherwise the server rounds them.
	Truncates bool
	// Typed is set if the driver knows each parameter's type. If not, a timestamp
	// without time zone may get UTC's wall clock, and text a bytea's spelling.
	Typed bool
	// Local is set if instants come back in the process's zone, and not the session's.
	Local bool
}

// sentTime converts an argument.
func (s *scalar) sentTime(t time.Time) odg.Value {
	enc := s.encoding.times
	_, offset := t.Zone()
	switch {
	case offset%60 != 0, offset != 0 && s.family != instants && !enc.Typed:
		return odg.Value{}
	case enc.Truncates || s.family == dates:
		return s.timeValue(t)
	case t.Nanosecond()%1000 == 500: // the server's floating point decides
		return odg.Value{}
	default:
		return s.timeValue(t.Round(time.Microsecond))
	}
}

// timeValue counts microseconds: of the instant, or else of the wall clock.
func (s *scalar) timeValue(t time.Time) odg.Value {
	if s.family < dates || t.Year() < 1 || t.Year() > 9999 {
		return odg.Value{}
	}
	switch _, offset := t.Zone(); s.family {
	case dates:
		t = time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, time.UTC)
	case timestamps:
		t = t.Add(time.Duration(offset) * time.Second)
	default:
	}
	return odg.Int(t.UnixMicro())
}

// rebuildTime gives the time the zone that the driver gave old, where that does
// not depend on the time.
func (s *scalar) rebuildTime(micros int64, old time.Time) (time.Time, bool) {
	_, offset := old.Zone()
	if s.family == instants {
		return time.UnixMicro(micros).In(old.Location()), s.encoding.utc || s.encoding.times.Local && old.Location() == time.Local
	}
	name := old.Location().String()
	return time.UnixMicro(micros).In(old.Location()), offset == 0 && (name == "" || name == "UTC")
}

// parseTime reads ISO 8601, which means the same under every DateStyle.
func (s *scalar) parseTime(text string) odg.Value {
	const date, dateAndMinute = "2006-01-02", "2006-01-02T15:04"
	if len(text) < len(date) || strings.Contains(text, ",") {
		return odg.Value{}
	}
	layout, zone := date, ""
	if len(text) > len(date) {
		clock := text[len(date)+1:]
		if i := strings.IndexAny(clock, "Z+-"); i >= 0 {
			clock, zone = clock[:i], clock[i:]
		}
		if layout = strings.Replace(dateAndMinute, "T", text[len(date):len(date)+1], 1); len(clock) > len("15:04") {
			layout += ":05"
		}
		if c := text[len(date)]; c != 'T' && c != ' ' || len(clock) > len("15:04:05.000000") {
			return odg.Value{}
		}
	}
	switch {
	case zone == "" && s.family == instants && !s.encoding.utc:
		return odg.Value{} // our time zone data may not be the server's
	case len(zone) == len("+07"):
		layout += "Z07"
	case zone != "":
		layout += "Z07:00"
	}
	t, err := time.ParseInLocation(layout, text, time.UTC)
	if err != nil {
		return odg.Value{}
	}
	return s.timeValue(t)
}

// readsClock reports whether a value, if taken as a time, depends on when.
func readsClock(value any) bool {
	switch v := value.(type) {
	case string:
		return hasClockWord(v)
	case []byte:
		return hasClockWord(v)
	case []any:
		for _, element := range v {
			if readsClock(element) {
				return true
			}
		}
	}
	return false
}

func hasClockWord[T string | []byte](s T) bool {
	start := 0
	for i := 0; i <= len(s); i++ {
		if i < len(s) && s[i]|0x20 >= 'a' && s[i]|0x20 <= 'z' {
			continue
		}
		for _, w := range [...]string{"now", "today", "tomorrow", "yesterday"} {
			if i-start == len(w) && strings.EqualFold(string(s[start:i]), w) {
				return true
			}
		}
		start = i + 1
	}
	return false
}
