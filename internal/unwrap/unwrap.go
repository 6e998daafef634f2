// Package unwrap finds sqlcache's connector or connection beneath another
// library's wrappers, such as otelsql's. database/sql gives wrappers no way to
// offer what they wrap, so this looks through their fields.
package unwrap

import (
	"database/sql/driver"
	"reflect"
)

const maxDepth = 12

var seams = []reflect.Type{reflect.TypeFor[driver.Connector](), reflect.TypeFor[driver.Conn]()}

// Find returns the first T at or beneath a *sql.DB, a connector or a connection.
func Find[T any](outer any) (found T, ok bool) {
	if found, ok = outer.(T); ok {
		return found, true
	}
	return find[T](reflect.ValueOf(outer), maxDepth)
}

func find[T any](v reflect.Value, depth int) (found T, ok bool) {
	switch kind := v.Kind(); {
	case depth == 0:
	case kind == reflect.Pointer && !v.IsNil() && v.Type().Implements(reflect.TypeFor[T]()):
		return reflect.TypeAssert[T](reflect.NewAt(v.Type().Elem(), v.UnsafePointer()))
	case kind == reflect.Pointer || kind == reflect.Interface:
		return find[T](v.Elem(), depth-1)
	case kind == reflect.Struct:
		for i := 0; i < v.NumField() && !ok; i++ {
			// Only such fields as are set once, and so can be read without their owner's lock.
			if t := v.Type().Field(i).Type; t.Implements(seams[0]) || t.Implements(seams[1]) {
				found, ok = find[T](v.Field(i), depth-1)
			}
		}
	}
	return found, ok
}
