package codepage

import (
	"regexp"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// rivals are the code pages that a file is most often in, if it is not in Windows-1252.
var rivals = []Page{
	{"windows-1250", charmap.Windows1250},
	{"windows-1251", charmap.Windows1251},
	{"windows-1253", charmap.Windows1253},
	{"windows-1254", charmap.Windows1254},
	{"windows-1257", charmap.Windows1257},
	{"iso-8859-2", charmap.ISO8859_2},
	{"macintosh", charmap.Macintosh},
	{"cp850", charmap.CodePage850},
}

// habits says where Western European languages put a character, as against the letter that a rival has for the same byte.
// Spanish ñ comes before a vowel, for example, and Polish ń never does.
//
// A pattern is matched against the character's word in lower case, with _ for the character itself. V stands for the vowels,
// and C for the consonants. A letter that is not listed may stand anywhere, and such a sign only apart from letters.
var habits = map[string]string{
	"â":  `_(t(e|i|r|s?$|é)|ge|gé|ce|ch|n[cdtge]|ni[aoc]|m[aebiop]|le)`,
	"ã":  `_[oe]|(nh|ç|irm|^[lfr]|alem|can|ecr|etn|^ir|^om|^gr)_s?$`,
	"æ":  `(^|[C])_([C]|$)|_isk|e_r|tr_`,
	"ç":  `_[V]|[V]_$`,
	"è":  `([C]|[qg]u)_([^nkV]|n[cst]|ni[ae]|$)|[^nV]_ne|[io]_[rmcvgdst]e|gi_ne|u_[dc]|^_($|[mrv]e|x)|(cio|^pi)_$|ü_n`,
	"ê":  `(^|[^i])_(t(e|re|s?$|é)|m|ch|v[eé]|n|s$|l[eé])|_nci|(voc|qu|^[lv])_$`,
	"ë":  `[V]_`,
	"ì":  `([eo]d|[sl]|^d)_$`,
	"î":  `[ao]_[tncm]|^_l|^d_n|^g_t|ab_m|^n_m`,
	"ï":  `[aoue]_[bcdfgklmnqrstvw]|[au]_(a|e|ens.*|aans.*|u)?$`,
	"ð":  `[rgf]_([V]|s|$)|^gu_|(i|me|^a|[^d]a)_$|[áéíóúæö].*_|_.*[áéíóúæ]|[aei]_ur$|_[svfk]|(au|ei|sko|lý|mi)_|[rtlnmk]a_[aiu]`,
	"ñ":  `_[V]`,
	"ò":  `([C]|i|pu|ge|^)_([C]|$)`,
	"õ":  `_e[sm]?$`,
	"ø":  `(^|[C])_([C]|ern|er$|en$)|_y|j_|(^|[sd])_$`,
	"ù":  `(^o|i|ges|it|rt|^per|men|trib)_$`,
	"û":  `o_|^[sm]_r(e|s?$)|^d_$|(br|fl)_[lt]`,
	"ý":  `[áéíóúæ]|^n_|^l_ð|pl_s`,
	"þ":  `^_(or|ei|ess|ett|a[ðr]f?$|ö)|_[áéíóúæjrv]`,
	"ÿ":  `a_$`,
	"œ":  `_([ui]|d[ei])`,
	"šž": `[V]_|_[V]|^_[tkp]`,

	"ªº":     `^(n|m|d|sr|dr|prof)?_s?$`,
	"µ":      `^_.?.?$`,
	"ƒˆ":     `^_$`,
	"²³":     `^([cdkm]?m)?_$`,
	"°":      `^n?_[cfk]?$`,
	"’´":     `_(s|t|d|m|n|ll|re|ve)?$|^(.|.*qu|.*ll|un|aujourd|quest)?_`,
	"‘":      `^_|...._$`,
	"“”«»‹›": `^_|_$`,
	"„":      `^_`,
	"¿¡":     `^_($|qu|c[oóu]|d[oóe]|es|por|se|h[ao]|pu)`,
	"…®™":    `_$`,
	"©":      `^_|_$`,
	"€":      `^.?_.?$`,
	"·":      `l_l|_(e|es|s)?$`,
	"–—":     `^_$|.._..|^._.$`,
	"\u00a0": `_`,
}

var habitOf = sync.OnceValue(func() map[rune]*regexp.Regexp {
	expand := strings.NewReplacer("V", "aeiouyáéíóúàèìòùâêîôûäëïöüãõåæø", "C", "bcdfghjklmnpqrstvwxzçßðþ")
	compiled := map[rune]*regexp.Regexp{}
	for characters, pattern := range habits {
		for _, character := range characters {
			compiled[character] = regexp.MustCompile(expand.Replace(pattern))
		}
	}
	return compiled
})

// A use is a byte outside ASCII, with the letters on either side of it as Windows-1252 reads them.
type use struct {
	before, after string
	code          byte
}

func isLetter(code byte) bool { return unicode.IsLetter(charmap.Windows1252.DecodeByte(code)) }

func useAt(data []byte, at int) use {
	const reach = 20
	start, end := at, at+1
	for start > max(0, at-reach) && isLetter(data[start-1]) {
		start--
	}
	for end < min(len(data), at+reach) && isLetter(data[end]) {
		end++
	}
	return use{before: string(western.read(data[start:at])), code: data[at], after: string(western.read(data[at+1 : end]))}
}

var (
	endsInLowerCase = regexp.MustCompile(`\p{Ll}$`)
	noPlainLetter   = regexp.MustCompile(`^[^a-zA-Z]+$`)
)

// usual reports whether a Western European text might well have this use.
func (u use) usual() bool {
	character := charmap.Windows1252.DecodeByte(u.code)
	if unicode.IsUpper(character) && endsInLowerCase.MatchString(u.before) {
		return false
	}
	if unicode.IsLetter(character) && noPlainLetter.MatchString(u.before+u.after) { // as each word of another script
		return false
	}
	if (character == '¿' || character == '¡') && u.before == "" && u.after != strings.ToLower(u.after) { // it opens a sentence
		return true
	}
	word := strings.ToLower(u.before + "_" + u.after)
	if habit := habitOf()[unicode.ToLower(character)]; habit != nil {
		return habit.MatchString(word)
	}
	return unicode.IsLetter(character) || word == "_"
}

// impossible reports whether no Western European text has this use. The signs are letters in Central Europe.
func (u use) impossible() bool {
	character := charmap.Windows1252.DecodeByte(u.code)
	return undefined(character) || (u.before != "" && u.after != "" && strings.ContainsRune("£¥¯³¹¼¾¿±¶", character))
}

// A verdict is on a use, where it first occurs.
type verdict struct {
	at    int
	usual bool
}

// implausible returns the offset of a byte that speaks against Windows-1252, or -1.
func implausible(data []byte) int {
	var verdicts []verdict
	seen := map[use]bool{} // a name that is on every row counts once
	run := 0
	for at, code := range data {
		if code < utf8.RuneSelf {
			run = 0
			continue
		}
		run++
		u := useAt(data, at)
		// Western words have few accents in a row; in Cyrillic, Greek or Asian code pages every byte is high.
		if _, size := utf8.DecodeRune(data[at:]); size > 1 || run > 3 || u.impossible() {
			return at
		}
		if !seen[u] {
			seen[u] = true
			verdicts = append(verdicts, verdict{at: at, usual: u.usual()})
		}
	}
	for _, rival := range rivals {
		if at := rival.challenge(data, verdicts); at >= 0 {
			return at
		}
	}
	return -1
}

// usualPerOdd is how many usual uses outweigh an odd one. The habits do not know every word.
const usualPerOdd = 2

// challenge weighs the uses that p reads otherwise: the rest are no evidence against it. If too many of them are odd,
// it returns the offset of the first.
func (p Page) challenge(data []byte, verdicts []verdict) int {
	first, balance := -1, 0
	for _, v := range verdicts {
		switch code := data[v.at]; {
		case p.encoding.(*charmap.Charmap).DecodeByte(code) == charmap.Windows1252.DecodeByte(code):
		case v.usual:
			balance++
		default:
			balance -= usualPerOdd
			if first < 0 {
				first = v.at
			}
		}
	}
	if balance >= 0 {
		return -1
	}
	return first
}
