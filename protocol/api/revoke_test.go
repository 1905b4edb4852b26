package api

import (
	"reflect"
	"testing"
	"time"
)

// A filter that a revocation dropped would widen it.
func TestARevocationKeepsEveryFilter(t *testing.T) {
	var filter AgentFilter
	for field, value := range reflect.ValueOf(&filter).Elem().Fields() {
		switch value.Kind() {
		case reflect.String:
			value.SetString(field.Name)
		case reflect.Bool:
			value.SetBool(true)
		default:
			value.Set(reflect.ValueOf(time.Unix(1, 0)))
		}
	}
	if got := filter.Revocation().Filter(); got != filter {
		t.Errorf("got %+v, want %+v", got, filter)
	}
}
