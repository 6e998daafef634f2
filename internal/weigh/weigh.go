// Package weigh estimates the memory that a Go value keeps alive.
package weigh

import (
	"reflect"
	"strings"
)

// Bytes counts what is shared once. It stops counting soon after limit. A value
// with a CacheSize method is taken at its word.
//
// To read what another goroutine is writing could crash, and a value may well
// lead to something live, such as its *sql.DB. So this follows no pointer or
// interface in an unexported field, and none to a struct that has a lock.
func Bytes(value any, limit int64) int64 {
	if sized, ok := value.(interface{ CacheSize() int64 }); ok {
		return max(0, sized.CacheSize())
	}
	s := scale{left: limit, seen: map[place]bool{}}
	s.pending = append(s.pending, reflect.ValueOf(&value).Elem())
	for len(s.pending) > 0 && s.left >= 0 { // a stack of its own, since a list may be long
		v := s.pending[len(s.pending)-1]
		s.pending = s.pending[:len(s.pending)-1]
		s.follow(v)
	}
	return limit - s.left
}

type scale struct {
	left    int64
	seen    map[place]bool
	pending []reflect.Value
}

type place struct {
	address uintptr
	of      reflect.Type
	length  int
}

func (s *scale) first(v reflect.Value, length int) bool {
	p := place{v.Pointer(), v.Type(), length}
	first := !v.IsNil() && !s.seen[p]
	s.seen[p] = true
	return first
}

// add counts the bytes of v itself, and leaves what it points to for later.
func (s *scale) add(v reflect.Value) {
	s.left -= int64(v.Type().Size())
	s.pending = append(s.pending, v)
}

// follow counts what v points to.
func (s *scale) follow(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		s.left -= int64(v.Len())
	case reflect.Interface:
		if v.CanInterface() && !v.IsNil() {
			s.add(v.Elem())
		}
	case reflect.Pointer:
		if v.CanInterface() && !hasLock(v.Type().Elem()) && s.first(v, 0) {
			s.add(v.Elem())
		}
	case reflect.Slice:
		if s.first(v, v.Len()) {
			s.left -= int64(v.Cap()) * int64(v.Type().Elem().Size())
			s.elements(v)
		}
	case reflect.Array:
		s.elements(v)
	case reflect.Struct:
		for i := range v.NumField() {
			s.follow(v.Field(i))
		}
	case reflect.Map:
		if !s.first(v, 0) {
			return
		}
		for entries := v.MapRange(); s.left >= 0 && entries.Next(); {
			s.left -= int64(v.Type().Key().Size()+v.Type().Elem().Size()) / 2 // its empty slots
			s.add(entries.Key())
			s.add(entries.Value())
		}
	default:
	}
}

func (s *scale) elements(v reflect.Value) {
	if v.Type().Elem().Kind() > reflect.Complex128 {
		for i := 0; i < v.Len() && s.left >= 0; i++ {
			s.pending = append(s.pending, v.Index(i))
		}
	}
}

func hasLock(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for field := range t.Fields() {
		of := field.Type
		if of.Kind() == reflect.Pointer {
			of = of.Elem()
		}
		if path := of.PkgPath(); path == "sync" || strings.HasPrefix(path, "sync/") {
			return true
		}
	}
	return false
}
