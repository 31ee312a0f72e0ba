# shellcheck shell=bash
# The flags come from --help, so they cannot fall out of date.

_mandos_unlock() {
	local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
	local commands='setup status check unenroll keygen enroll discover agent' command=() help
	# Bash splits --flag=value at the equals sign.
	if [[ $current == = ]]; then
		current=
	elif [[ $previous == = ]]; then
		previous=${COMP_WORDS[COMP_CWORD - 2]}
	fi
	if ((COMP_CWORD > 1)) && [[ " $commands " == *" ${COMP_WORDS[1]} "* ]]; then
		command=("${COMP_WORDS[1]}")
	fi
	help=$("$1" "${command[@]}" --help 2>/dev/null)

	local value=
	[[ $previous != -* ]] || value=$(grep -E '^  -' <<<"$help" | grep -Fw -m1 -e "$previous" | grep -o '<[^>]*>')
	local choices=()
	case $previous$value in
	*'<DIR>') choices=(-d) ;;
	*'<FILE>' | *'<PATH>' | *'<DEV>') choices=(-f) ;;
	*'<DOUBTS>') choices=(-W 'lease address link hooks timeout volume loader') ;;
	*'<NAMES>') choices=(-W "none $(ls /sys/class/net)") ;;
	-T'<TYPE>' | --tls-keytype*) choices=(-W 'ed25519 ed448 ecdsa rsa rsa-pss') ;;
	*'<TYPE>') choices=(-W 'Curve25519 RSA') ;;
	*'>') return ;;
	*)
		((COMP_CWORD == 1)) || commands=
		choices=(-W "$commands $(grep -Eo '^  (-., )?--[a-z-]+' <<<"$help" | grep -o -e '--.*')")
		;;
	esac
	[[ ${choices[0]} == -W ]] || compopt -o filenames 2>/dev/null
	mapfile -t COMPREPLY < <(compgen "${choices[@]}" -- "$current")
}

complete -F _mandos_unlock mandos-unlock
