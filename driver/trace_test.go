package driver

import "testing"

func TestOnlyATracersSpanIsLeftOutOfAKey(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"SELECT 1 /*traceparent='00-a'*/", "SELECT 1 /*traceparent='00-b',tracestate='x%3D1'*/;", true},
		{"SELECT 1 /*shard='1',traceparent='a'*/", "SELECT 1 /*traceparent='b',shard='1'*/", true},
		{"SELECT 1 /*shard='1',traceparent='a'*/", "SELECT 1 /*shard='2',traceparent='a'*/", false},
		{"SELECT 1 /* open /*traceparent='a'*/", "SELECT 1 /* open ", false},
		{"SELECT 1 /*traceparent='a'*/", "SELECT 1 /*traceparent='sqlcache:bypass'*/", false},
		{"SELECT '1 /*traceparent='+1--'*/", "SELECT '1 /*traceparent='+2--'*/", false},
		{"SELECT 1 --/*traceparent='\n+1 /'*/", "SELECT 1 --/*traceparent='\n+2 /'*/", false},
		{"a'*/", "b'*/", false},
		{"/*'*/", "/*/'*/", false},
	} {
		textA, argsA := untraced(c.a, nil)
		textB, argsB := untraced(c.b, nil)
		if same := textA == textB && string(argsA) == string(argsB); same != c.same {
			t.Errorf("%q and %q share a key: got %t, want %t", c.a, c.b, same, c.same)
		}
	}
}
