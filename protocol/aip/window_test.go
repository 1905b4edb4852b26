package aip

import (
	"encoding/json"
	"testing"
)

func TestATokenKeepsToItsTimeWindow(t *testing.T) {
	for constraints, want := range map[string]error{
		`{"max_amount":{"value":1,"currency":"USD"},"time_window":null}`:                   nil,
		`{"time_window":{"start":"2030-01-31T14:00:00+02:00","end":"20300131T120000.5Z"}}`: nil,
		`{"time_window":{"start":"2030-01-31T12:00:00.001Z"}}`:                             ConstraintViolated,
		`{"time_window":{"end":"2030-01-31T13:00+01"}}`:                                    ConstraintViolated,
		`{"time_window":{"start":"2020-01-31T12:00:00"}}`:                                  ConstraintViolated,
		`{"time_window":{"end":""}}`:                                                       ConstraintViolated,
		`{"time_window":"always"}`:                                                         ConstraintViolated,
	} {
		token := sampleToken()
		token.Constraints = json.RawMessage(constraints)
		_, _, err := trusting().VerifyToken(must(token.Sign(tokenKey.Signer)), Expected{Audience: audience}, noon)
		wantError(t, constraints, err, want)
	}
}
