package aaip

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/strictjson"
)

func TestCheckAction(t *testing.T) {
	const fifty, words = `{"max_amount":{"value":50.0,"currency":"USD"}}`, `{"blocked_keywords":["Act now","dépêche"]}`
	for _, c := range []struct {
		constraints, action string
		want                Code
	}{
		{``, `{}`, ""},
		{`{"max_calls":1,"blocked_domains":[],"blocked_keywords":[]}`, `{}`, ""},
		{fifty, `{"amount":49.99,"currency":"USD"}`, ""},
		{fifty, `{"amount":"5e1","currency":"usd"}`, ""},
		{fifty, `{"amount":50.01,"currency":"USD"}`, ConstraintViolated},
		{fifty, `{"amount":50.000000000000000001,"currency":"USD"}`, ConstraintViolated},
		{fifty, `{"amount":10,"currency":"EUR"}`, ConstraintViolated},
		{fifty, `{"amount":10}`, ConstraintViolated},
		{fifty, `{"amount":null,"currency":"USD"}`, ConstraintViolated},
		{fifty, `{"amount":-100,"currency":"USD"}`, InvalidFieldFormat},
		{fifty, `{"amount":1e-999999999,"currency":"USD"}`, InvalidFieldFormat},
		{fifty, `{"amount":"1/2","currency":"USD"}`, InvalidFieldFormat},
		{fifty, `{"amount":true,"currency":"USD"}`, InvalidFieldFormat},
		{`{"max_amount":50}`, `{}`, InvalidFieldFormat},
		{`{"time_window":{"start":"2030-01-01T13:00:00+01:00","end":"2030-01-01T12:00:01Z"}}`, `{}`, ""},
		{`{"time_window":{"start":"2030-01-01T12:00:01Z"}}`, `{}`, ConstraintViolated},
		{`{"time_window":{"end":"2030-01-01T12:00:00Z"}}`, `{}`, ConstraintViolated},
		{`{"time_window":{"end":""}}`, `{}`, InvalidFieldFormat},
		{`{"allowed_domains":[]}`, `{"domain":"example.com"}`, ConstraintViolated},
		{`{"allowed_domains":["*"]}`, `{}`, ConstraintViolated},
		{`{"blocked_domains":["example.com"]}`, `{}`, ConstraintViolated},
		{`{"allowed_domains":["*.example.com"],"blocked_domains":["a.example.com"]}`, `{"domain":"a.example.com"}`, ConstraintViolated},
		{`{"blocked_domains":["example.com"]}`, `{"domain":"example.com:443"}`, InvalidFieldFormat},
		{`{"blocked_domains":["example.com"]}`, `{"domain":"https://example.com/"}`, InvalidFieldFormat},
		{`{"blocked_domains":["example.com"]}`, `{"domain":"example.com.."}`, InvalidFieldFormat},
		{`{"blocked_domains":["192.0.2.1"]}`, `{"domain":"0xc0.0.2.1"}`, InvalidFieldFormat},
		{`{"allowed_domains":["example.com"]}`, `{"domain":"xn--example-.com"}`, InvalidFieldFormat},
		{`{"blocked_domains":["ex*ple.com"]}`, `{"domain":"example.com"}`, InvalidFieldFormat},
		{words, `{"content":""}`, ""},
		{words, `{"content":"react later"}`, ""},
		{words, `{}`, ConstraintViolated},
		{words, `{"content":"Please ACT \r\n n\u200bow!"}`, ConstraintViolated},
		{words, `{"content":"a\ufe0fct n\udb40\udd00ow"}`, ConstraintViolated},
		{words, `{"content":"a\u034fct \u3164 now"}`, ConstraintViolated},
		{words, `{"content":"a\u0001ct\u0085n\u007fow"}`, ConstraintViolated},
		{words, `{"content":"act\u2800now"}`, ConstraintViolated},
		{words, `{"content":"DE\u0301PÊCHE"}`, ConstraintViolated},
		{`{"blocked_keywords":[" "]}`, `{"content":"a"}`, InvalidFieldFormat},
	} {
		var action Action
		if err := strictjson.Decode([]byte(c.action), &action); err != nil {
			t.Fatal(err)
		}
		if err := CheckAction([]byte(c.constraints), action, now); codeOf(t, err) != c.want {
			t.Errorf("%s under %s: got %v, want %q", c.action, c.constraints, err, c.want)
		}
	}
	if err := CheckWindow([]byte(fifty), now); err != nil {
		t.Errorf("CheckWindow looked at the amount: %v", err)
	}
}

func TestListsAreBounded(t *testing.T) {
	for _, list := range []string{"allowed_domains", "blocked_domains", "blocked_keywords"} {
		for n, want := range map[int]Code{256: "", 257: InvalidFieldFormat} {
			constraints := fmt.Appendf(nil, `{%q:[%s"a"]}`, list, strings.Repeat(`"a",`, n-1))
			if err := CheckWindow(constraints, now); codeOf(t, err) != want {
				t.Errorf("%d %s: got %v, want %q", n, list, err, want)
			}
		}
	}
}

func TestDomains(t *testing.T) {
	for _, c := range []struct {
		pattern, domain  string
		allowed, blocked bool
	}{
		{"example.com", "EXAMPLE.com.", true, true},
		{"Example.com.", "ｅxample。com。", true, true},
		{"example.com", "a.example.com", false, false},
		{"bücher.example", "xn--bcher-kva.example", true, true},
		{"*.partner.com", "r3---a_b.c.partner.com", true, true},
		{"*.partner.com", "partner.com", false, false},
		{"*.partner.com", "evilpartner.com", false, false},
		{"*.partner.com", "a.partner.com.example.org", false, false},
		{"example.*", "example.org", true, true},
		{"example.*", "example.co.uk", true, true},
		{"example.*", "example.evil.com", false, true},
		{"example.*", "example.github.io", false, true},
		{"example.*", "example.internal", false, true},
		{"example.*", "examples.com", false, false},
		{"*.example.*", "a.example.org", true, true},
		{"*.example.*", "a.example.evil.org", false, true},
		{"*", "example.com", true, true},
		{"192.0.2.1", "::ffff:192.0.2.1", true, true},
	} {
		passes := func(list string) bool {
			return CheckAction(fmt.Appendf(nil, `{%q:[%q]}`, list, c.pattern), Action{Domain: c.domain}, now) == nil
		}
		if allowed, blocked := passes("allowed_domains"), !passes("blocked_domains"); allowed != c.allowed || blocked != c.blocked {
			t.Errorf("%s under %s: allowed %v, blocked %v", c.domain, c.pattern, allowed, blocked)
		}
	}
}

func TestParseMoney(t *testing.T) {
	for text, want := range map[string]Money{
		"50 USD": {"50", "USD"}, " eur\u00a019.99 ": {"19.99", "EUR"}, "5JPY": {"5", "JPY"},
		"50": {}, "$50": {}, "1,000 USD": {}, "1.2.3 USD": {}, "-5 USD": {}, "5 ABC": {}, "USD 5 EUR": {},
	} {
		if got, err := ParseMoney(text); got != want || (err == nil) != (want != Money{}) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

// What a pattern allows, the same pattern blocks.
func FuzzDomains(f *testing.F) {
	f.Add("*.example.*", "a.example.co.uk")
	f.Add("Bücher.example", "xn--bcher-kva.example.")
	f.Fuzz(func(t *testing.T, pattern, domain string) {
		both, err := strictjson.Marshal(Constraints{AllowedDomains: []string{pattern}, BlockedDomains: []string{pattern}})
		if err == nil && codeOf(t, CheckAction(both, Action{Domain: domain}, now)) == "" {
			t.Fatalf("%q passes %s", domain, both)
		}
	})
}

// A limit allows itself, and nothing that a float64 can tell to be larger.
func FuzzAmounts(f *testing.F) {
	f.Add("49.99 USD", "5e1")
	f.Add("eur 0", "0.0")
	f.Fuzz(func(t *testing.T, text, amount string) {
		limit, err := ParseMoney(text)
		if err != nil {
			return
		}
		constraints, _ := strictjson.Marshal(Constraints{MaxAmount: &limit})
		allows := func(a Amount) bool {
			return CheckAction(constraints, Action{Amount: a, Currency: limit.Currency}, now) == nil
		}
		most, _ := strconv.ParseFloat(string(limit.Value), 64)
		asked, _ := strconv.ParseFloat(amount, 64)
		if !allows(limit.Value) || (asked > most && allows(Amount(amount))) {
			t.Fatalf("%s under %s", amount, constraints)
		}
	})
}
