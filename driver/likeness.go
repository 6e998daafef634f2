package driver

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// likeness returns what must be equal for two handles to share results, beyond
// their sessions' identities. It holds no credentials. It reports false if the
// inner driver's settings cannot be seen.
func likeness(kind *dialect.Kind, o *sqlcache.Options, inner dialect.Conn) (string, bool) {
	facts := []any{
		kind.Name, localZone(), o.Replicas, o.Coherence, o.Feed, o.TTL, o.UncoveredTTL, o.Poll, o.MaxAge, o.AlexThreshold, o.Revalidate,
		slices.Sorted(slices.Values(o.Tables)), slices.Sorted(slices.Values(o.Exclude)),
	}
	for _, path := range kind.Settings {
		v := reflect.ValueOf(inner)
		for name := range strings.SplitSeq(path, ".") {
			v = field(v, name)
		}
		switch {
		case !v.IsValid():
			return "", false
		case v.Type() == reflect.TypeFor[*time.Location]() && !v.IsNil():
			facts = append(facts, describeZone((*time.Location)(v.UnsafePointer())))
		default:
			facts = append(facts, fmt.Sprint(v))
		}
	}
	return fmt.Sprintf("%#v", facts), true
}

// field finds a struct's field by name, within any wrappers that embed the struct.
func field(v reflect.Value, name string) reflect.Value {
	const mostWrappers = 8
	for range mostWrappers {
		for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
			v = v.Elem()
		}
		if v.Kind() != reflect.Struct {
			break
		}
		if f, ok := v.Type().FieldByName(name); ok {
			v, _ = v.FieldByIndexErr(f.Index) // on error it is the zero Value
			return v
		}
		wrapper := v
		v = reflect.Value{}
		for i := wrapper.NumField() - 1; i >= 0; i-- {
			if wrapper.Type().Field(i).Anonymous {
				v = wrapper.Field(i)
			}
		}
	}
	return reflect.Value{}
}

// localZone tells processes apart whose drivers would put a time in different zones.
var localZone = sync.OnceValue(func() string { return describeZone(time.Local) })

// describeZone goes by a zone's rules as well as its name, which may be just "Local".
func describeZone(zone *time.Location) string {
	digest := sha256.New()
	for t := time.Date(1900, 1, 1, 0, 0, 0, 0, zone); !t.IsZero() && t.Year() < 2038; _, t = t.ZoneBounds() {
		fmt.Fprintln(digest, t)
	}
	return fmt.Sprintf("%s %x", zone, digest.Sum(nil))
}
